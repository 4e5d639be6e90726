// Reads a node's history page by page with node-opcua, and prints it as JSON.
// With a certificate, a key and a user, it does so on a secured channel.
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { MessageSecurityMode, OPCUAClient, SecurityPolicy, UserTokenType } = require("node-opcua-client");

const [endpoint, rootFolder, name, certificateFile, privateKeyFile, userName] = process.argv.slice(2);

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
OPCUAClient.create({
  clientCertificateManager: new OPCUACertificateManager({ rootFolder }),
  connectionStrategy: { maxRetry: 0 },
  ...security,
})
  .withSessionAsync({ endpointUrl: endpoint, userIdentity }, readPages)
  .then((pages) => {
    console.log(JSON.stringify(pages));
    process.exit(0);
  });
