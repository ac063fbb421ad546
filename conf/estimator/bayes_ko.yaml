name: bayes_ko
