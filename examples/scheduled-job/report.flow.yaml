# On weekday mornings, posts the open tickets to a team's webhook. Nothing is sent if there are none.
#
#   runnel env set REPORT_URL=https://chat.example.com/hooks/support
#   runnel deploy examples/scheduled-job
#   runnel trigger list
flow: report
edition: 2
env: [REPORT_URL]
tables:
  tickets:
    columns:
      title: { type: string, required: true }
      open: boolean
triggers:
  morning: { type: schedule, cron: "30 8 * * 1-5", timezone: Europe/Berlin, missed: once }
nodes:
  - id: open
    use: table.query
    with: { table: tickets, filters: { open: true }, order_by: title, limit: 20 }
  - id: post
    when: open.total > 0
    use: http
    retry: { attempts: 5, backoff: 30s }
    with:
      method: POST
      url: "{{ env.REPORT_URL }}"
      json:
        text: "{{ now() | date('%A', 'Europe/Berlin') }}: {{ open.total }} open ({{ open.rows | join(', ', 'title') }})"
