safius_test(storaged safius_storaged)
