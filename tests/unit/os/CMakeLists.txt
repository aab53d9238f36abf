safius_test(os)
