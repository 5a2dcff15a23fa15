# When a task is created, make its twin on another board and remember that they belong together.
flow: link
edition: 2
env: [TRACKER_URL]
variables: { board: B }
triggers:
  created: { type: webhook, path: task-created, dedupe: trigger.body.task.id }
nodes:
  # A twin is created too, and must not get a twin of its own.
  - id: original
    use: if
    with: { condition: "{{ trigger.body.task.board != vars.board }}" }
  - id: twin
    after: original.then
    use: http
    retry: { attempts: 5, backoff: 2s }
    with:
      method: POST
      url: "{{ env.TRACKER_URL }}/tasks"
      headers: { authorization: "Bearer {{ secrets.TRACKER_KEY }}" }
      json: { board: "{{ vars.board }}", title: "{{ trigger.body.task.title }}" }
  - id: remember
    use: links.upsert
    with:
      namespace: task-mirror
      from: { type: task, id: "{{ trigger.body.task.id }}" }
      to: { type: task, id: "{{ twin.body.id }}" }
      relation: mirrors
