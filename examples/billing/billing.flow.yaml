# Takes an invoice with its lines, sends it, and answers with what is owed in all.
flow: billing
edition: 2
triggers:
  hook: { type: webhook, path: billing, response: sync }
nodes:
  - id: draft
    use: table.insert
    with:
      table: invoices
      row:
        number: "{{ trigger.body.number }}"
        net: "{{ trigger.body.net }}"
        lines: "{{ trigger.body.lines }}"
  - id: send
    use: table.update
    with: { table: invoices, id: "{{ draft.row_id }}", row: { status: sent } }
  - id: invoice
    use: table.get
    with: { table: invoices, id: "{{ draft.row_id }}", include: [lines] }
  - id: owed
    use: table.aggregate
    with: { table: invoices, filters: { status: sent }, sum: [gross] }
  - id: created
    use: respond
    with:
      status: 201
      body: { invoice: "{{ invoice.row }}", owed: "{{ owed.groups[0].sum.gross }}" }
  - id: refused
    after: [draft.error, send.error]
    use: respond
    with: { status: 422, body: { error: "{{ draft.error or send.error }}" } }
