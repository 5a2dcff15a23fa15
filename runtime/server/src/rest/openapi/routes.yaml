# Every route under /api. An operation has:
#   id, tag, summary
#   query, header   a schema for each parameter; `required` lists those that must be given
#   body            a schema, or a schema for each media type
#   returns         the same, for each status of success
#   public          true if it needs no key
# `$ref` takes the bare name of one of the `schemas`. Parameters in a path, and the error response, are added.

shared:
  - &text { type: string }
  - &maybe_text { type: [string, "null"] }
  - &flag { type: boolean }
  - &count { type: integer, minimum: 0 }
  - &millis { type: integer, description: Epoch milliseconds. }
  - &maybe_millis { type: [integer, "null"], description: Epoch milliseconds. }
  - &time { type: string, format: date-time }
  - &maybe_time { type: [string, "null"], format: date-time }
  - &duration { type: string, description: "Such as 500ms, 30s, 5m, 2h or 3d." }
  - &name { type: string, minLength: 1, maxLength: 256 }
  - &names { type: string, description: Names with commas between them. }
  - &limit { type: integer, minimum: 1, maximum: 200 }
  - &long_limit { type: integer, minimum: 1, maximum: 1000 }
  - &cursor { type: string, description: The `next_cursor` of the page before. }
  - &once { Idempotency-Key: { type: string, description: A repeat changes nothing and gives the first result. } }
  - &deleted { type: string, enum: [include, only], description: Whether to see rows that were deleted softly. }
  - &gone { "200": { type: object, required: [deleted], properties: { deleted: *flag } } }
  - &kind { type: string, enum: [call, row, pipe, run, tag] }
  - &call_status { type: string, enum: [scheduled, running, succeeded, failed, canceled] }

paths:
  /api/openapi.json:
    get: { id: getOpenApi, tag: about, summary: This document., public: true, returns: { "200": { type: object } } }

  /api/store:
    get:
      id: listStoreNamespaces
      tag: store
      summary: The namespaces that hold keys.
      returns:
        "200":
          type: object
          required: [namespaces]
          properties:
            namespaces: { type: array, items: { type: object, properties: { namespace: *text, key_count: *count } } }
  /api/store/{namespace}:
    get:
      id: listKeys
      tag: store
      summary: A namespace's entries, in order of key.
      query: { prefix: *text, limit: *limit, cursor: *cursor }
      returns:
        "200":
          type: object
          required: [items, next_cursor]
          properties: { items: { type: array, items: { $ref: StoreEntry } }, next_cursor: *maybe_text }
  /api/store/{namespace}/{key}:
    get:
      id: getKey
      tag: store
      summary: A stored value.
      returns:
        "200":
          type: object
          required: [found, value, value_type, revision, expires_at]
          properties:
            { found: *flag, value: {}, value_type: { $ref: ValueType }, revision: *count, expires_at: *maybe_millis }
    put:
      id: setKey
      tag: store
      summary: Stores a value.
      header: *once
      body:
        type: object
        required: [value]
        additionalProperties: false
        properties:
          value: {}
          value_type: { $ref: ValueType }
          ttl_seconds: { type: integer, minimum: 1, maximum: 31536000 }
          if_revision: { type: integer, minimum: 0, description: 0 means that the key must be absent. }
          idempotency_key: *name
      returns:
        "200": { type: object, required: [revision, created], properties: { revision: *count, created: *flag } }
    delete:
      id: deleteKey
      tag: store
      summary: Deletes a key.
      query: { idempotency_key: *name }
      header: *once
      returns: *gone
  /api/store/{namespace}/{key}/increment:
    post:
      id: incrementKey
      tag: store
      summary: Adds to a stored number.
      header: *once
      body:
        type: object
        additionalProperties: false
        properties: { by: { type: number, default: 1 }, initial: { type: number, default: 0 }, idempotency_key: *name }
      returns:
        "200": { type: object, required: [value, revision], properties: { value: { type: number }, revision: *count } }
  /api/audit/store:
    get:
      id: auditStore
      tag: store
      summary: Writes to the store, newest first.
      query: { namespace: *name, key: *name, limit: *limit, cursor: *cursor }
      returns: { "200": { $ref: Writes } }

  /api/links:
    get:
      id: listLinkNamespaces
      tag: links
      summary: The namespaces that hold links.
      returns:
        "200":
          type: object
          required: [namespaces]
          properties:
            namespaces: { type: array, items: { type: object, properties: { namespace: *text, link_count: *count } } }
  /api/links/{namespace}:
    get:
      id: listLinks
      tag: links
      summary: A namespace's links, oldest first.
      query: { left_type: *name, right_type: *name, relation: *name, limit: *limit, cursor: *cursor }
      returns:
        "200":
          type: object
          required: [items, next_cursor]
          properties: { items: { type: array, items: { $ref: Link } }, next_cursor: *maybe_text }
    post:
      id: upsertLink
      tag: links
      summary: Links two things, or replaces the attributes of their link.
      header: *once
      body:
        type: object
        required: [from, to]
        additionalProperties: false
        properties:
          from: { $ref: Entity }
          to: { $ref: Entity }
          relation: *name
          attributes: { type: object }
          idempotency_key: *name
      returns:
        "200": { type: object, required: [link_id, created], properties: { link_id: *text, created: *flag } }
    delete:
      id: deleteLinks
      tag: links
      summary: Deletes the links that match. It needs a whole `from` or a whole `to`.
      query: { from_type: *name, from_id: *name, to_type: *name, to_id: *name, relation: *name, idempotency_key: *name }
      header: *once
      returns: { "200": { type: object, required: [deleted_count], properties: { deleted_count: *count } } }
  /api/links/{namespace}/lookup:
    get:
      id: lookUpLinks
      tag: links
      summary: What a thing is linked to.
      required: [type, id]
      query:
        type: *name
        id: *name
        direction: { type: string, enum: [forward, reverse, either], default: forward }
        relation: *name
        to_type: *name
        limit: *limit
      returns:
        "200":
          type: object
          required: [matches]
          properties:
            matches:
              type: array
              items:
                type: object
                properties: { link_id: *text, type: *text, id: *text, relation: *text, attributes: { type: object } }
  /api/audit/links:
    get:
      id: auditLinks
      tag: links
      summary: Writes to the links, newest first.
      query: { namespace: *name, limit: *limit, cursor: *cursor }
      returns: { "200": { $ref: Writes } }

  /api/tables:
    get:
      id: listTables
      tag: tables
      summary: The tenant's tables.
      returns:
        "200": { type: object, required: [tables], properties: { tables: { type: array, items: { $ref: Table } } } }
    post:
      id: createTable
      tag: tables
      summary: Creates a table. Beside `name`, it takes what a tables file has under that name.
      body:
        type: object
        required: [name, columns]
        properties:
          name: { type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$" }
          columns:
            oneOf:
              - { type: array, items: { $ref: Column } }
              - { type: object, additionalProperties: { oneOf: [{ $ref: ColumnType }, { type: object }] } }
          soft_delete: *flag
          audit: *flag
      returns: { "201": { $ref: Table } }
  /api/tables/{table}:
    get: { id: getTable, tag: tables, summary: A table's declaration., returns: { "200": { $ref: Table } } }
    delete: { id: dropTable, tag: tables, summary: Deletes a table and its rows., returns: *gone }
  /api/tables/{table}/columns:
    post:
      id: addColumn
      tag: tables
      summary: Adds a column.
      body: { $ref: Column }
      returns: { "200": { $ref: Table } }
  /api/tables/{table}/columns/{column}:
    delete:
      id: removeColumn
      tag: tables
      summary: Hides a column. Its values come back if it is added again.
      returns: { "200": { $ref: Table } }
  /api/tables/{table}/audit:
    get:
      id: auditTable
      tag: tables
      summary: Changes to a table's rows, newest first.
      query: { row: *text, limit: *limit, cursor: *cursor }
      returns: { "200": { $ref: RowAudit } }
  /api/tables/{table}/import:
    post:
      id: importRows
      tag: tables
      summary: Adds all the rows of a file, or none.
      query:
        format: { type: string, enum: [csv, jsonl] }
        encoding: *text
        delimiter: { type: string, minLength: 1, maxLength: 1 }
        decimal: { type: string, enum: [".", ","] }
        date_order: { type: string, enum: [dmy, mdy] }
        timezone: *text
        update: { type: boolean, description: Overwrite the rows whose `_id` is in the file. }
        progress: { type: boolean, description: "Answer with JSON Lines: reports, then the result or the error." }
      body: { text/plain: { type: string, description: CSV or JSON Lines. Any content type is taken. } }
      returns:
        "200":
          application/jsonl: {}
          application/json:
            type: object
            required: [added, updated, unchanged, notes]
            properties: { added: *count, updated: *count, unchanged: *count, notes: { type: array, items: *text } }
  /api/tables/{table}/export:
    get:
      id: exportRows
      tag: tables
      summary: A table's rows as a file.
      query: { filter: { $ref: Filters }, format: { type: string, enum: [csv, jsonl], default: csv }, bom: *flag }
      returns: { "200": { text/csv: {}, application/jsonl: {} } }

  /api/tables/{table}/rows:
    get:
      id: queryRows
      tag: rows
      summary: The rows that match.
      query:
        filter: { $ref: Filters }
        sort: { type: string, description: "Columns with commas between them; `-` before one puts the greatest first." }
        limit: *long_limit
        offset: *count
        cursor: *cursor
        include: *names
        deleted: *deleted
      returns:
        "200":
          type: object
          required: [rows, total]
          properties: { rows: { type: array, items: { $ref: Row } }, total: *count, next_cursor: *maybe_text }
    post:
      id: insertRow
      tag: rows
      summary: Adds a row.
      query: { include: *names }
      body: { $ref: NewRow }
      returns: { "201": { $ref: Row } }
  /api/tables/{table}/rows/batch:
    post:
      id: insertRows
      tag: rows
      summary: Adds all the rows, or none.
      body:
        type: object
        required: [rows]
        additionalProperties: false
        properties: { rows: { type: array, items: { $ref: NewRow } } }
      returns: { "201": { type: object, required: [row_ids], properties: { row_ids: { type: array, items: *text } } } }
  /api/tables/{table}/rows/upsert:
    post:
      id: upsertRow
      tag: rows
      summary: Changes the row that has the same value in a unique column, or else adds one.
      query: { key: { type: string, description: The unique column. }, include: *names }
      body: { $ref: RowChanges }
      returns: { "200": { $ref: Row }, "201": { $ref: Row } }
  /api/tables/{table}/rows/count:
    get:
      id: countRows
      tag: rows
      summary: How many rows match.
      query: { filter: { $ref: Filters }, deleted: *deleted }
      returns: { "200": { type: object, required: [count], properties: { count: *count } } }
  /api/tables/{table}/rows/aggregate:
    get:
      id: aggregateRows
      tag: rows
      summary: Sums, extremes and averages, by group.
      query:
        filter: { $ref: Filters }
        group_by: *names
        sum: *names
        min: *names
        max: *names
        avg: *names
        limit: *long_limit
        offset: *count
        deleted: *deleted
      returns:
        "200":
          type: object
          required: [groups, has_more]
          properties: { groups: { type: array, items: { type: object } }, has_more: *flag }
  /api/tables/{table}/rows/{id}:
    get:
      id: getRow
      tag: rows
      summary: A row.
      query: { include: *names, deleted: *deleted }
      returns: { "200": { $ref: Row } }
    patch:
      id: updateRow
      tag: rows
      summary: Changes some columns of a row.
      query: { include: *names }
      body: { $ref: RowChanges }
      returns: { "200": { $ref: Row } }
    delete:
      id: deleteRow
      tag: rows
      summary: Deletes a row.
      query: { purge: { type: boolean, description: "For good, even if the table deletes softly." } }
      returns: *gone
  /api/tables/{table}/rows/{id}/restore:
    post: { id: restoreRow, tag: rows, summary: Brings a softly deleted row back., returns: { "200": { $ref: Row } } }
  /api/tables/{table}/rows/{id}/audit:
    get:
      id: auditRow
      tag: rows
      summary: Changes to a row, newest first.
      query: { limit: *limit, cursor: *cursor }
      returns: { "200": { $ref: RowAudit } }

  /api/flows/{flow}/pipes:
    get:
      id: listFlowPipes
      tag: pipes
      summary: A flow's pipes.
      query: { tag: { type: string, default: latest } }
      returns: { "200": { $ref: Pipes } }
  /api/tables/{table}/pipes:
    get: { id: listTablePipes, tag: pipes, summary: The pipes into a table., returns: { "200": { $ref: Pipes } } }
  /api/admin/tenants/{name}/backup:
    get:
      id: backUpTenant
      tag: tenants
      summary: A consistent copy of a tenant. Needs the admin key.
      query: { pause: *flag }
      returns: { "200": { application/octet-stream: {} } }
  /api/admin/tenants/{name}/restore:
    post:
      id: restoreTenant
      tag: tenants
      summary: Makes a tenant from a backup. Needs the admin key.
      query: { drop_secrets: *flag }
      header: { Runnel-Old-Master-Key: { type: string, description: The master key of the server that made it. } }
      body: { application/octet-stream: { type: string, format: binary } }
      returns:
        "200":
          type: object
          required: [name, rows, taken_at, copy, dropped_secrets]
          properties:
            { name: *text, rows: *count, taken_at: *time, copy: *flag, dropped_secrets: { type: array, items: *text } }
  /api/admin/tenants/{name}/move:
    post:
      id: moveTenant
      tag: tenants
      summary: Moves a tenant to another kind of database, with a line of progress now and then. Needs the admin key.
      body:
        type: object
        additionalProperties: false
        required: [to]
        properties: { to: { type: string, enum: [local, sqld, turso] } }
      returns: { "200": { application/jsonl: {} } }

  /api/admin/wal/status:
    get:
      id: getPipeLogStatus
      tag: pipes
      summary: How much the pipe log holds.
      returns:
        "200":
          type: object
          required: [pending, discarded, size_bytes, next_attempt_at]
          properties: { pending: *count, discarded: *count, size_bytes: *count, next_attempt_at: *maybe_millis }
  /api/admin/wal/entries:
    get:
      id: listPipeLogEntries
      tag: pipes
      summary: The rows that their tables refused, oldest first.
      query: { status: { type: string, enum: [pending, discarded] }, limit: *limit, cursor: *cursor }
      returns:
        "200":
          type: object
          required: [entries, next_cursor]
          properties: { entries: { type: array, items: { $ref: PipeLogEntry } }, next_cursor: *maybe_text }
  /api/admin/wal/entries/{id}:
    delete: { id: deletePipeLogEntry, tag: pipes, summary: Gives a refused row up., returns: *gone }
  /api/admin/wal/replay:
    post:
      id: replayPipeLog
      tag: pipes
      summary: Tries the pending rows now, and with `discarded` those too.
      body: { type: object, additionalProperties: false, properties: { discarded: *flag } }
      returns:
        "200":
          type: object
          required: [replayed, failed, discarded]
          properties: { replayed: *count, failed: *count, discarded: *count }

  /api/calls:
    post:
      id: submitCall
      tag: calls
      summary: Schedules a request, for `due_at`, after `delay`, or else at once.
      header: *once
      body:
        type: object
        required: [name, request]
        additionalProperties: false
        properties:
          name: *text
          due_at: { type: [string, integer], description: RFC 3339 or epoch milliseconds. }
          delay: *duration
          request:
            type: object
            required: [url]
            properties: { method: *text, url: *text, headers: { type: object, additionalProperties: *text }, body: {} }
          tags: { type: array, items: *text }
          retry: { type: object, properties: { attempts: *count, backoff: *duration, max_backoff: *duration } }
          timeout: *duration
          idempotency_key: *text
      returns: { "202": { type: object, required: [id], properties: { id: *text } } }
    get:
      id: listCalls
      tag: calls
      summary: Calls, the latest due first.
      query: &call_filter
        { status: *call_status, tag: *text, tags: *names, from: *time, to: *time, limit: *limit, cursor: *cursor }
      returns:
        "200":
          type: object
          required: [calls, next_cursor]
          properties: { calls: { type: array, items: { $ref: Call } }, next_cursor: *maybe_text }
  /api/calls/{id}:
    get: { id: getCall, tag: calls, summary: A call with its attempts., returns: { "200": { $ref: Call } } }
    delete: { id: deleteCall, tag: calls, summary: Cancels a call., returns: { "200": { $ref: Call } } }
  /api/calls/{id}/cancel:
    post: { id: cancelCall, tag: calls, summary: Cancels a call., returns: { "200": { $ref: Call } } }

  /api/tables/{table}/deliveries:
    get:
      id: listDeliveries
      tag: deliveries
      summary: What a table's webhooks have sent, or will.
      query: *call_filter
      returns:
        "200":
          type: object
          required: [deliveries, next_cursor]
          properties: { deliveries: { type: array, items: { $ref: Call } }, next_cursor: *maybe_text }
  /api/tables/{table}/deliveries/{id}:
    get: { id: getDelivery, tag: deliveries, summary: A delivery with its attempts., returns: { "200": { $ref: Call } } }
  /api/tables/{table}/deliveries/{id}/redeliver:
    post: { id: redeliver, tag: deliveries, summary: Sends a delivery again., returns: { "202": { type: object } } }

  /api/events:
    get:
      id: readEvents
      tag: events
      summary: Domain events, as a stream that stays open, or with `follow=false` a page at a time.
      query: { kinds: *names, subject: *text, cursor: *text, limit: *long_limit, follow: { type: boolean, default: true } }
      header: { Last-Event-ID: *text }
      returns:
        "200":
          text/event-stream: {}
          application/json:
            type: object
            required: [events, next_cursor, more]
            properties: { events: { type: array, items: { $ref: Event } }, next_cursor: *text, more: *flag }
  /api/events/kinds:
    get: { id: getEventKinds, tag: events, summary: The kinds that are recorded., returns: { "200": { $ref: Kinds } } }
    put:
      id: setEventKinds
      tag: events
      summary: Switches these kinds on, and the others off.
      body: { $ref: Kinds }
      returns: { "200": { $ref: Kinds } }

  /api/approvals:
    get:
      id: listApprovals
      tag: approvals
      summary: Approvals; the pending ones unless `status` is given.
      query: { status: *text, limit: *limit, cursor: *cursor }
      returns:
        "200":
          type: object
          required: [approvals, next_cursor]
          properties: { approvals: { type: array, items: { $ref: Approval } }, next_cursor: *maybe_text }
  /api/approvals/{id}:
    get: { id: getApproval, tag: approvals, summary: An approval., returns: { "200": { $ref: Approval } } }
  /api/approvals/{id}/approve:
    post:
      id: approve
      tag: approvals
      summary: Approves, in the name of the key.
      body: &remark { type: object, properties: { comment: *maybe_text } }
      returns: { "200": { $ref: Approval } }
  /api/approvals/{id}/reject:
    post:
      id: reject
      tag: approvals
      summary: Rejects, in the name of the key.
      body: *remark
      returns: { "200": { $ref: Approval } }

schemas:
  Fault: { type: object, required: [code, message], properties: { code: *text, message: *text, details: {} } }
  Error: { type: object, required: [error], properties: { error: { $ref: Fault } } }
  ValueType: { type: string, enum: [string, number, boolean, json] }
  StoreEntry:
    type: object
    properties:
      store_id: *text
      namespace: *text
      key: *text
      value: {}
      value_type: { $ref: ValueType }
      revision: *count
      expires_at: *maybe_millis
      created_at: *millis
      updated_at: *millis
  Entity:
    type: object
    required: [type, id]
    additionalProperties: false
    properties: { type: *name, id: { type: [string, integer], minLength: 1, maxLength: 256 } }
  Link:
    type: object
    properties:
      link_id: *text
      namespace: *text
      from: { $ref: Entity }
      to: { $ref: Entity }
      relation: *text
      attributes: { type: object }
      created_at: *millis
      updated_at: *millis
  Writes:
    type: object
    required: [items, next_cursor]
    properties:
      next_cursor: *maybe_text
      items:
        type: array
        items:
          type: object
          properties:
            at: *millis
            action: *text
            namespace: *text
            key: *maybe_text
            execution_id: *maybe_text
            api_key: *maybe_text
            details: { type: object }
  ColumnType:
    type: string
    enum: [string, number, int, decimal, boolean, datetime, date, uuid, json, text, float, bigint, timestamp]
  Column:
    type: object
    required: [name, type]
    properties:
      name: *text
      type: { $ref: ColumnType }
      required: *flag
      unique: *flag
      index: *flag
      precision: *count
      default: {}
      computed: *text
      was: *text
      enum: { type: array }
      min: {}
      max: {}
      min_length: *count
      max_length: *count
      pattern: *text
  Table:
    type: object
    required: [id, name, columns]
    properties:
      id: *text
      name: *text
      columns: { type: array, items: { $ref: Column } }
      hidden_columns: { type: array, items: *text }
      created_at: *millis
      updated_at: *millis
  Row:
    type: object
    required: [_id]
    properties: { _id: *text, _created_at: *millis, _updated_at: *millis, _execution_id: *text, _deleted_at: *millis }
  NewRow: { type: object, description: Values by column name. }
  RowChanges: { type: object, description: Values by column name. Columns that are left out keep theirs. }
  Filters:
    type: object
    description: "`filter[COLUMN]=VALUE` or `filter[COLUMN.OP]=VALUE`; OP is eq, neq, gt, gte, lt, lte, like, in, not_in or null."
    additionalProperties: *text
  RowAudit:
    type: object
    required: [entries, next_cursor]
    properties:
      next_cursor: *maybe_text
      entries:
        type: array
        items:
          type: object
          properties:
            row_id: *text
            action: *text
            changes: { type: object }
            api_key: *maybe_text
            execution_id: *maybe_text
            at: *millis
  Pipes:
    type: object
    required: [pipes]
    properties:
      pipes:
        type: array
        items:
          type: object
          properties:
            flow: *text
            version: *count
            id: *text
            node: *text
            "on": { type: string, enum: [success, failure, any] }
            table: *text
            map: { type: object, additionalProperties: *text }
            static: { type: object }
            enabled: *flag
  PipeLogEntry:
    type: object
    properties:
      id: *text
      flow: *text
      pipe: *text
      node: *text
      execution_id: *text
      table: *text
      row: { type: object }
      created_at: *millis
      status: { type: string, enum: [pending, discarded] }
      error: { $ref: Fault }
      attempts: *count
      next_attempt_at: *maybe_millis
  Call:
    type: object
    required: [id, status]
    properties:
      id: *text
      name: *text
      status: *call_status
      due_at: *time
      submitted_at: *time
      started_at: *maybe_time
      finished_at: *maybe_time
      attempt_count: *count
      tags: { type: array, items: *text }
      request: { type: object }
      response: { type: [object, "null"] }
      error: { oneOf: [{ $ref: Fault }, { type: "null" }] }
      attempts: { type: array, items: { type: object } }
  Event: { type: object, properties: { cursor: *text, type: *text, subject: *text, at: *time, data: { type: object } } }
  Kinds:
    type: object
    required: [kinds]
    additionalProperties: false
    properties: { kinds: { type: array, items: *kind } }
  Approval:
    type: object
    required: [id, execution_id, node, role, message, status]
    properties:
      id: *text
      execution_id: *text
      flow: *text
      node: *text
      role: *maybe_text
      message: *text
      status: *text
      created_at: *time
      expires_at: *maybe_time
      decided_by: *maybe_text
      decided_at: *maybe_time
      comment: *maybe_text
