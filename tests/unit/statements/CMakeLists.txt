safius_test(statements safius_common)
