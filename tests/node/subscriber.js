// Subscribes to the sample counter with node-opcua's own reconnection, and prints a JSON line for
// each value and each Republish request.
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { AttributeIds, OPCUAClient, TimestampsToReturn } = require("node-opcua-client");

const tell = (entry) => console.log(JSON.stringify(entry));

async function main(endpoint, rootFolder) {
  const client = OPCUAClient.create({
    clientCertificateManager: new OPCUACertificateManager({ rootFolder }),
    connectionStrategy: { initialDelay: 100, maxDelay: 300, maxRetry: -1 },
  });
  let links = 1;
  client.on("connection_lost", () => links++);
  client.on("send_request", ({ schema }) => schema.name === "RepublishRequest" && tell({ republish: links }));
  await client.connect(endpoint);
  const session = await client.createSession();
  const namespace = (await session.readNamespaceArray()).indexOf("urn:plantloop");
  const subscription = await session.createSubscription2({
    requestedPublishingInterval: 50,
    requestedLifetimeCount: 2000,
    publishingEnabled: true,
  });
  const item = await subscription.monitor(
    { nodeId: `ns=${namespace};s=Plant.Clock.Sample`, attributeId: AttributeIds.Value },
    { samplingInterval: 0, queueSize: 1000 },
    TimestampsToReturn.Both,
  );
  // Told a little late, so that a test cuts the link between two Publish requests. If it is cut
  // just as one goes out, node-opcua may resume its session and never send another.
  item.on("changed", ({ value }) => setTimeout(tell, 20, { link: links, sample: value.value }));
}

main(...process.argv.slice(2));
