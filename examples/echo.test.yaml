flow: echo
tests:
  - name: answers with the total
    steps:
      - send: { body: { order: A-1, qty: 3, price: 4.5 } }
        expect: { status: 200, body: { order: A-1, total: 13.5 } }
