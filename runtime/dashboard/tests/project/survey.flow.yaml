flow: survey
triggers:
  hook: { type: webhook, path: survey, response: sync, session: { key: trigger.body.user } }
nodes:
  - { id: name, use: wait, with: { prompt: "What is your name?" } }
  - { id: remember, use: session.set, with: { name: "{{ name.input.body.text }}" } }
  - { id: thanks, use: respond, with: { body: { text: "Thanks, {{ name.input.body.text }}" } } }
