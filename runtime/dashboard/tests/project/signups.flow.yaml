flow: signups
tables:
  signups:
    columns:
      email: { type: string, unique: true }
triggers:
  hook: { type: webhook, path: signups }
nodes:
  - { id: person, use: set, with: { email: "{{ trigger.body.email }}" } }
pipes:
  - { id: log, node: person, table: signups, map: { email: email } }
