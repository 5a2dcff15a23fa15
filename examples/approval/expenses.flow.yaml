# Small expenses are booked at once. Larger ones wait up to three days for a key with the role `manager`.
#
#   runnel deploy examples/approval
#   curl $RUNNEL_URL/t/default/expenses --json '{"purpose": "Laptop", "amount": 1400}'
#   runnel approval list
#   runnel approval approve ID
flow: expenses
edition: 2
variables: { limit: 100 }
tables:
  expenses:
    columns:
      purpose: { type: string, required: true }
      amount: { type: number, required: true }
      status: string
      decided_by: string
triggers:
  claim: { type: webhook, path: expenses, response: sync }
nodes:
  - id: save
    use: table.insert
    with:
      table: expenses
      row:
        purpose: "{{ trigger.body.purpose }}"
        amount: "{{ trigger.body.amount }}"
        status: "{{ 'pending' if trigger.body.amount > vars.limit else 'approved' }}"
  - id: reply
    use: respond
    with: { status: 201, body: { id: "{{ save.row_id }}" } }
  - id: review
    when: trigger.body.amount > vars.limit
    use: approval
    with: { role: manager, message: "{{ trigger.body.purpose }}: {{ trigger.body.amount }}", timeout: 3d }
  - id: decided
    after: [review.approved, review.rejected]
    use: table.update
    with:
      table: expenses
      id: "{{ save.row_id }}"
      row: { status: "{{ 'approved' if review.approved else 'rejected' }}", decided_by: "{{ review.by }}" }
  - id: expired
    after: review.timeout
    use: table.update
    with: { table: expenses, id: "{{ save.row_id }}", row: { status: expired } }
