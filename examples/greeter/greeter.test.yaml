flow: greeter
tests:
  - name: asks until it has a name, and escapes it
    steps:
      - say: hi
        expect: { replies: ["What is your name?"] }
      - say: A
        expect: { replies: ["What is your name?"] }
      - say: Ada <3
        expect: { replies: ["Hello, <b>Ada &lt;3</b>!"] }

  - name: gives up after ten minutes
    steps:
      - say: hi
      - advance: 10m
    then: { status: failed, error: { code: WAIT_TIMEOUT } }
