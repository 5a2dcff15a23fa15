flow: billing
tests:
  - name: sends an invoice and adds it to what is owed
    given:
      tables: { invoices: [{ number: A-1, net: 50, status: sent }] }
    steps:
      - send: { body: { number: A-2, net: 100, lines: [{ item: Tea }] } }
        expect: { status: 201, body: { invoice: { status: sent, gross: 120, lines: [{ qty: 1 }] }, owed: 180 } }

  - name: refuses a negative amount and stores nothing
    steps:
      - send: { body: { number: A-2, net: -1, lines: [] } }
        expect: { status: 422 }
    then: { tables: { invoices: [] } }
