name: ko
