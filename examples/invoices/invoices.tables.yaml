tables:
  invoices:
    columns:
      number: { type: string, required: true, unique: true }
      total: { type: number, required: true, min: 0 }
      status: string
      decided_by: string
    rules:
      - check: "action != 'update' or old.status == 'draft' or row.total == old.total"
        message: An invoice that has been sent cannot change its total
    states:
      column: status
      initial: draft
      transitions:
        - { from: draft, to: sent }
        - { from: sent, to: paid }
        - { from: sent, to: rejected }
    permissions:
      - { roles: [clerk], actions: [read, create] }
      - { roles: [clerk], actions: [update], where: { status: draft } }
      - { roles: [manager], actions: [read] }
