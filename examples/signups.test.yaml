flow: signups
tests:
  - name: logs a sign-up, and answers a repeated one all the same
    steps:
      - send: { body: { email: Ada@example.com } }
        expect: { body: { welcome: ada@example.com } }
      - send: { body: { email: ada@example.com } }
        expect: { status: 200 }
    then:
      tables: { signups: [{ email: ada@example.com, source: web }] }
