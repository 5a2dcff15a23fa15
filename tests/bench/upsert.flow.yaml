# Like three-step, but it upserts on a unique column. Every other run inserts a row, and the rest update one.
flow: upsert
tables:
  latest:
    columns:
      order: { type: string, required: true, unique: true }
      seq: { type: int, unique: true }
      total: number
triggers:
  hook: { type: webhook, path: upsert, response: sync }
nodes:
  - id: price
    use: set
    with: { total: "{{ trigger.body.qty * trigger.body.price }}" }
  - id: count
    use: store.increment
    with: { namespace: stats, key: upserts }
  - id: save
    use: table.upsert
    with:
      table: latest
      key: order
      row:
        order: "{{ trigger.body.order }}/{{ count.value // 2 }}"
        seq: "{{ count.value }}"
        total: "{{ price.total }}"
  - id: reply
    use: respond
    with:
      body: { total: "{{ price.total }}", count: "{{ count.value }}", id: "{{ save.row_id }}" }
