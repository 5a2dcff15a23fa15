flow: expenses
tests:
  - name: books a small expense at once
    steps:
      - send: { body: { purpose: Lunch, amount: 18 } }
        expect: { status: 201 }
    then: { approvals: [], tables: { expenses: [{ purpose: Lunch, status: approved }] } }

  - name: books a large one when a manager approves
    steps:
      - send: &laptop { body: { purpose: Laptop, amount: 1400 } }
        then:
          status: waiting
          approvals: [{ role: manager, message: "Laptop: 1400" }]
          tables: { expenses: [{ status: pending }] }
      - approve: { by: finance, roles: [manager] }
    then: { status: completed, tables: { expenses: [{ status: approved, decided_by: finance }] } }

  - name: records a rejection
    steps:
      - send: *laptop
      - reject: review
    then: { tables: { expenses: [{ status: rejected }] } }

  - name: gives up after three days
    steps:
      - send: *laptop
      - advance: 71h
        then: { status: waiting }
      - advance: 1h
    then: { status: completed, tables: { expenses: [{ status: expired }] } }
