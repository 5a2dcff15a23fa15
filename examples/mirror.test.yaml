flow: mirror
tests:
  - name: updates each counterpart and logs it
    given:
      env: { TRACKER_URL: "https://tracker.example.com" }
      secrets: { TRACKER_KEY: test-key }
      links:
        task-mirror:
          - { from: { type: task, id: 1 }, to: { type: task, id: 20 } }
          - { from: { type: task, id: 1 }, to: { type: task, id: 30 } }
      http:
        - { url: "*/tasks/30", status: 502, times: 1 }
        - { method: PATCH, url: "*/tasks/*" }
    steps:
      - send: { body: { task: { id: "1", title: Ship it } } }
        then: { status: waiting }
      - advance: 5s
    then:
      status: completed
      nodes: { push: { attempts: 3 } }
      requests: { $contains: { headers: { authorization: Bearer test-key }, body: { title: Ship it } } }
      tables: { mirrored: [{ status: 200, source: mirror }, { status: 200 }] }
