flow: link
tests:
  - name: gives a new task a twin, and the twin none
    given:
      env: { TRACKER_URL: "https://tracker.example.com" }
      http: [{ method: POST, url: "*/tasks", status: 201, body: { id: B-4 } }]
    steps:
      - send: { body: { task: { id: A-1, board: A, title: Ship it } } }
      - send: { body: { task: { id: B-4, board: B, title: Ship it } } }
    then:
      requests: [{ body: { board: B, title: Ship it } }]
      links: { task-mirror: [{ from: { id: A-1 }, to: { id: B-4 }, relation: mirrors }] }
