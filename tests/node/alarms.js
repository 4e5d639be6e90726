// An alarm view from node-opcua's own tools. It prints the conditions that it finds at its start,
// acknowledges them all, and prints them again once the server has reported that.
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { OPCUAClient, acknowledgeAllConditions, installAlarmMonitoring } = require("node-opcua-client");

async function main(endpoint, rootFolder, count) {
  const client = OPCUAClient.create({ clientCertificateManager: new OPCUACertificateManager({ rootFolder }) });
  await client.connect(endpoint);
  const session = await client.createSession();
  const list = await installAlarmMonitoring(session);
  const view = () =>
    list.alarms().map(({ fields }) => ({
      name: fields.conditionName.value,
      severity: fields.severity.value,
      active: fields.activeState.id.value,
      acknowledged: fields.ackedState.id.value,
    }));
  const until = async (holds) => {
    while (!holds(view())) await new Promise((resolve) => setTimeout(resolve, 20));
    return view();
  };
  const before = await until((alarms) => alarms.length === Number(count));
  await acknowledgeAllConditions(session, "seen");
  const after = await until((alarms) => alarms.every((alarm) => alarm.acknowledged));
  console.log(JSON.stringify({ before, after }));
  process.exit(0);
}

main(...process.argv.slice(2));
