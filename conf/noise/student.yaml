name: student
