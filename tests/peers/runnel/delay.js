// delay.js PORT TARGET_PORT MILLISECONDS: a TCP proxy on loopback that adds that time to each round trip.
import net from "node:net";

const [port, target, delay] = process.argv.slice(2).map(Number);

net
  .createServer({ noDelay: true }, (client) => {
    const server = net.connect({ port: target, host: "127.0.0.1", noDelay: true });
    client.pipe(server);
    // Timers of the same length fire in the order in which they were set.
    server.on("data", (bytes) => setTimeout(() => client.write(bytes), delay));
    server.on("close", () => setTimeout(() => client.end(), delay));
    client.on("close", () => server.destroy());
    for (const socket of [client, server]) socket.on("error", () => socket.destroy());
  })
  .listen(port, "127.0.0.1");
