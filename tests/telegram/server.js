// Serves telegram-test-api on a free loopback port, and prints its URL.
import TelegramServer from "telegram-test-api";

const server = new TelegramServer({ host: "127.0.0.1", storeTimeout: 600 });
// Its constructor takes port 0 for no port.
server.config.port = 0;
await server.start();
console.log(`Listening on http://127.0.0.1:${server.server.address().port}`);
