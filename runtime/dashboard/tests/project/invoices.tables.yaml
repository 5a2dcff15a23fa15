tables:
  invoices:
    soft_delete: true
    audit: true
    columns:
      number: { type: string, required: true, unique: true }
      net: { type: number, required: true, min: 0 }
      gross: { type: number, computed: "row.net * 1.5" }
      serial: int
      paid: boolean
      sent_at: datetime
      extra: json
