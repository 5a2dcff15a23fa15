# When a task changes, find its twins through the links and change each. Pipes log how that went.
flow: follow
edition: 2
env: [TRACKER_URL]
tables:
  mirror_log:
    columns:
      outcome: { type: string, required: true }
      status: int
      error: string
triggers:
  updated: { type: webhook, path: task-updated }
nodes:
  - id: twins
    use: links.lookup
    with:
      namespace: task-mirror
      from: { type: task, id: "{{ trigger.body.task.id }}" }
      relation: mirrors
  - id: each
    for_each: twins.matches
    on_error: ignore
    nodes:
      - id: push
        use: http
        with:
          method: PATCH
          url: "{{ env.TRACKER_URL }}/tasks/{{ item.id }}"
          headers: { authorization: "Bearer {{ secrets.TRACKER_KEY }}" }
          json: { title: "{{ trigger.body.task.title }}" }
pipes:
  - { id: pushed, node: push, table: mirror_log, map: { status: status }, static: { outcome: pushed } }
  - { id: failed, node: push, on: failure, table: mirror_log, map: { error: code }, static: { outcome: failed } }
