# Answers a webhook, and logs each answer through a pipe.
flow: signups
edition: 2
tables:
  signups:
    columns:
      email: { type: string, required: true, unique: true }
      source: string
triggers:
  hook: { type: webhook, path: signups, response: sync }
nodes:
  - id: person
    use: set
    with: { contact: { email: "{{ trigger.body.email | lower }}" } }
  - id: reply
    use: respond
    with: { body: { welcome: "{{ person.contact.email }}" } }
pipes:
  - id: log
    node: person
    table: signups
    map: { email: contact.email }
    static: { source: web }
