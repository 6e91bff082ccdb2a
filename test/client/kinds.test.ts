import { createClient } from "../../src/client/index.ts";
import { clientSuite } from "./suite.ts";

clientSuite("over HTTP", { connect: async (api) => createClient({ url: (await api.listen()).url }) });
clientSuite("on the store", { connect: (api) => createClient({ store: `sqlite:${api.path}` }) });
