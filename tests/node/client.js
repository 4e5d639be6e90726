// Writes, steps and subscribes with node-opcua, and prints what it saw as JSON.
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { AttributeIds, DataType, OPCUAClient, TimestampsToReturn } = require("node-opcua-client");

async function drive(session, subscription) {
  const namespace = (await session.readNamespaceArray()).indexOf("urn:plantloop");
  const id = (name) => `ns=${namespace};s=${name}`;
  const item = (name) => ({ nodeId: id(name), attributeId: AttributeIds.Value });
  const read = async (name) => (await session.read(item(name))).value.value;

  const duty = "Plant.Actuators.reboiler_duty";
  const writes = await session.write(
    [412.5, 900].map((value) => ({ ...item(duty), value: { value: { dataType: DataType.Float, value } } })),
  );

  const sample = await subscription.monitor(
    item("Plant.Clock.Sample"), { samplingInterval: 0, queueSize: 10 }, TimestampsToReturn.Both,
  );
  const first = await read("Plant.Clock.Sample");
  const notified = new Promise((resolve) =>
    sample.on("changed", ({ value }) => value.value > first && resolve(value.value)),
  );
  const step = await session.call({ objectId: id("Plant"), methodId: id("Plant.Step") });
  return {
    writes: writes.map((status) => status.name),
    duty: await read(duty),
    unit: (await read(`${duty}.EngineeringUnits`)).displayName.text,
    first,
    stepped: step.outputArguments[0].value,
    notified: await notified,
  };
}

const [endpoint, rootFolder] = process.argv.slice(2);
OPCUAClient.create({
  clientCertificateManager: new OPCUACertificateManager({ rootFolder }),
  connectionStrategy: { maxRetry: 0 },
})
  .withSubscriptionAsync(endpoint, { requestedPublishingInterval: 20, publishingEnabled: true }, drive)
  .then((seen) => {
    console.log(JSON.stringify(seen));
    process.exit(0);
  });
