flow: follow
tests:
  - name: changes each twin, and logs the one that fails
    given:
      env: { TRACKER_URL: "https://tracker.example.com" }
      links:
        task-mirror:
          - { from: { type: task, id: A-1 }, to: { type: task, id: B-4 }, relation: mirrors }
          - { from: { type: task, id: A-1 }, to: { type: task, id: C-9 }, relation: mirrors }
      http:
        - { method: PATCH, url: "*/tasks/B-4" }
        - { method: PATCH, url: "*/tasks/C-9", status: 404 }
    steps:
      - send: { body: { task: { id: A-1, title: Ship it today } } }
    then:
      status: completed
      requests: [{ body: { title: Ship it today } }, {}]
      tables: { mirror_log: [{ outcome: pushed, status: 200 }, { outcome: failed, error: HTTP_STATUS }] }
