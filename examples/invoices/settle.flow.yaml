# Pays each invoice that is sent. One over the limit needs a manager's approval first.
flow: settle
edition: 2
variables: { limit: 10000 }
triggers:
  sent: { type: table, table: invoices, to: sent }
nodes:
  - id: large
    use: if
    with: { condition: "{{ trigger.row.total > vars.limit }}" }
  - id: review
    after: large.then
    use: approval
    with:
      role: manager
      message: "Pay invoice {{ trigger.row.number }} of {{ trigger.row.total }}?"
      timeout: 3d
  - id: reject
    after: [review.rejected, review.timeout]
    use: table.update
    with: { table: invoices, id: "{{ trigger.row_id }}", row: { status: rejected, decided_by: "{{ review.by }}" } }
  - id: pay
    after: [review.approved, large.else]
    use: table.update
    with: { table: invoices, id: "{{ trigger.row_id }}", row: { status: paid, decided_by: "{{ review.by }}" } }
