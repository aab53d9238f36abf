safius_test(ledger)
