flow: settle
tests:
  - name: pays a small invoice once it is sent
    steps:
      - insert: { table: invoices, row: { number: A-1, total: 80 } }
        then: { runs: [] }
      - update: &send { table: invoices, where: { number: A-1 }, row: { status: sent } }
    then: { tables: { invoices: [{ status: paid }] } }

  - name: pays a large one when a manager approves
    given: &large
      tables: { invoices: [{ number: A-1, total: 25000 }] }
    steps:
      - update: *send
      - approve: { by: finance, roles: [manager] }
    then: { tables: { invoices: [{ status: paid, decided_by: finance }] } }

  - name: rejects a large one that a manager turns down
    given: *large
    steps:
      - update: *send
      - reject: review
    then: { tables: { invoices: [{ status: rejected }] } }

  - name: rejects a large one that nobody decides
    given: *large
    steps:
      - update: *send
      - advance: 3d
    then: { tables: { invoices: [{ status: rejected, decided_by: null }] } }
