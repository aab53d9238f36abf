safius_test(crypto safius_common)
