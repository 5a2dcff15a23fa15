# yaml-language-server: $schema=runnel.schema.json
flow: hello
edition: 2
triggers:
  hook: { type: webhook, path: hello, response: sync }
nodes:
  # Each node follows the one above it, and can read the output of any earlier node.
  - id: visits
    use: store.increment
    with: { namespace: hello, key: visits }
  - id: reply
    use: respond
    with:
      body:
        greeting: "Hello, {{ trigger.body.name or 'world' }}!"
        visits: "{{ visits.value }}"
