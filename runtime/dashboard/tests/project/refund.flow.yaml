flow: refund
triggers:
  hook: { type: webhook, path: refund }
nodes:
  - { id: ask, use: approval, with: { role: accounts, message: "Refund {{ trigger.body.order }}?" } }
  - { id: pay, after: ask.approved, use: set, with: { paid: true } }
