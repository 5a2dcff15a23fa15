flow: report
tests:
  - name: reports on weekdays only, and tries again when the receiver is down
    given:
      now: 2030-01-04T00:00:00Z # A Friday.
      env: { REPORT_URL: "https://chat.example.com/hooks/support" }
      tables:
        tickets: [{ title: Printer, open: true }, { title: Login, open: true }, { title: Mouse, open: false }]
      http:
        - { url: "https://chat.example.com/*", status: 503, times: 1 }
        - { url: "https://chat.example.com/*" }
    steps:
      - advance: 4d
    then:
      runs: [{ status: completed }, { status: completed }]
      requests:
        - { method: POST, body: { text: "Friday: 2 open (Login, Printer)" } }
        - { body: { text: "Friday: 2 open (Login, Printer)" } }
        - { body: { text: "Monday: 2 open (Login, Printer)" } }

  - name: stays silent when nothing is open
    steps:
      - send: morning
    then: { status: completed, requests: [] }
