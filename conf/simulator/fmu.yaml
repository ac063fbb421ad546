name: fmu
