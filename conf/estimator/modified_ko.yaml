name: modified_ko
