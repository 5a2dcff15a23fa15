# Each step that counts adds one to a key of its own, so a step that is lost or repeated shows in the store.
flow: order
tables:
  orders: { columns: { order: string, number: int } }
triggers:
  sync: { type: webhook, path: sync, response: sync }
  async: { type: webhook, path: async }
nodes:
  - { id: first, use: store.increment, with: { namespace: "{{ trigger.body.order }}", key: first } }
  - { id: number, use: store.increment, with: { namespace: all, key: orders } }
  - { id: keep, use: store.set, with: { namespace: "{{ trigger.body.order }}", key: number, value: "{{ number.value }}" } }
  - { id: row, use: table.insert, with: { table: orders, row: { order: "{{ trigger.body.order }}", number: "{{ number.value }}" } } }
  - { id: reply, use: respond, with: { body: { number: "{{ number.value }}", link: "{{ resume_url('ask') }}" } } }
  - { id: kind, use: if, with: { condition: trigger.body.long } }

  - id: passes
    after: kind.then
    repeat: 3
    concurrency: 2
    nodes:
      - { id: pass, use: store.increment, with: { namespace: "{{ trigger.body.order }}", key: "pass{{ index }}" } }
      - { id: nap, use: sleep, with: { for: "{{ index * 700 }}ms" } }
  - { id: child, use: flow, with: { flow: child, input: "{{ trigger.body.order }}" } }

  - id: request
    after: kind.then
    use: http
    retry: { attempts: 20, backoff: 50ms }
    with: { method: POST, url: "https://outside.test/request", json: { order: "{{ trigger.body.order }}", number: "{{ number.value }}" } }
  - { id: requested, use: store.increment, with: { namespace: "{{ trigger.body.order }}", key: requested } }
  - id: later
    use: call.schedule
    with:
      name: later
      delay: 300ms
      request: { url: "https://outside.test/call", body: { order: "{{ trigger.body.order }}", number: "{{ number.value }}" } }

  - { id: ask, after: kind.then, use: wait, with: { timeout: 4s, default: null } }
  - { id: answered, when: not ask.timed_out, use: store.increment, with: { namespace: "{{ trigger.body.order }}", key: answered } }

  - { id: last, after: [child, later, answered, kind.else], use: store.increment, with: { namespace: "{{ trigger.body.order }}", key: last } }
