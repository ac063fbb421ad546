name: kernel
