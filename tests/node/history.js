// Reads a node's history page by page with node-opcua, and prints it as JSON.
// With a certificate, a key, a user and the server's certificate, it does so on a secured channel.
const fs = require("node:fs");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { MessageSecurityMode, OPCUAClient, SecurityPolicy, UserTokenType } = require("node-opcua-client");

const [endpoint, rootFolder, name, certificateFile, privateKeyFile, userName, serverCertificate] =
  process.argv.slice(2);

async function readPages(session) {
  const namespace = (await session.readNamespaceArray()).indexOf("urn:plantloop");
  const nodeId = `ns=${namespace};s=${name}`;
  const options = { numValuesPerNode: 4, returnBounds: false, isReadModified: false };
  const pages = [];
  let continuationPoint;
  do {
    const page = await session.readHistoryValue(
      { nodeId, continuationPoint }, new Date(0), new Date(Date.now() + 60000), options,
    );
    pages.push(page.historyData.dataValues.map((each) => [each.value.value, each.statusCode.name]));
    continuationPoint = page.continuationPoint;
  } while (continuationPoint && continuationPoint.length);
  return pages;
}

const security = userName && {
  securityMode: MessageSecurityMode.SignAndEncrypt,
  securityPolicy: SecurityPolicy.Basic256Sha256,
  certificateFile,
  privateKeyFile,
};
const userIdentity = userName
  ? { type: UserTokenType.UserName, userName, password: process.env.PLANTLOOP_PASSWORD }
  : { type: UserTokenType.Anonymous };

async function main() {
  const clientCertificateManager = new OPCUACertificateManager({ rootFolder });
  await clientCertificateManager.initialize();
  if (serverCertificate) {
    await clientCertificateManager.trustCertificate(fs.readFileSync(serverCertificate));
  }
  const client = OPCUAClient.create({ clientCertificateManager, connectionStrategy: { maxRetry: 0 }, ...security });
  const pages = await client.withSessionAsync({ endpointUrl: endpoint, userIdentity }, readPages);
  console.log(JSON.stringify(pages));
  process.exit(0);
}

main();
