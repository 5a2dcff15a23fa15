flow: orders
variables: { limit: 100 }
tables:
  orders:
    columns:
      order: { type: string, required: true, unique: true }
      total: number
      note: string
triggers:
  hook: { type: webhook, path: orders, response: sync }
  shop: { type: webhook, path: shop, response: sync, tag: production }
nodes:
  - id: lines
    for_each: trigger.body.items
    nodes:
      - { id: price, use: set, with: { amount: "{{ item.qty * item.price }}" } }
  - id: sum
    use: set
    with: { total: "{{ lines.results | map(attribute='amount') | sum }}" }
  - { id: big, use: if, with: { condition: "{{ sum.total > vars.limit }}" } }
  - { id: flag, after: big.then, use: store.increment, with: { namespace: stats, key: big-orders } }
  - id: save
    after: [flag, big.else]
    use: table.insert
    retry: { attempts: 2, backoff: 10ms }
    with:
      table: orders
      row: { order: "{{ trigger.body.order }}", total: "{{ sum.total }}", note: "{{ trigger.body.note }}" }
  - { id: reply, use: respond, with: { body: { total: "{{ sum.total }}", limit: "{{ vars.limit }}" } } }
