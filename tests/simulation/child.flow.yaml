flow: child
nodes:
  - { id: nap, use: sleep, with: { for: 20ms } }
  - { id: child, use: store.increment, with: { namespace: "{{ trigger.body }}", key: child } }
