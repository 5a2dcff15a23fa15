flow: greeter
triggers:
  # The secret is never set, so the bot connects to nothing.
  bot: { type: telegram, bot_token: "{{ secrets.BOT_TOKEN }}", mode: polling }
nodes:
  - { id: name, use: wait, with: { prompt: "What is your name?", buttons: [Ada, Grace] } }
  - { id: remember, use: session.set, with: { name: "{{ name.input.text }}" } }
  - { id: hello, use: respond, with: { message: "Hello, {{ name.input.text }}!" } }
