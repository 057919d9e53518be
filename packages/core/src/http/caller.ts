import { field, type HttpRequest } from "./request.js";

/** Set by the front door after it has checked the credentials, so they outlast a token's renewal. */
const VERIFIED = [
  "authorizer.jwt.claims.sub",
  "authorizer.claims.sub",
  "authorizer.iam.userArn",
  "identity.userArn",
];
const QUALIFIERS = [
  "authorizer.jwt.claims.iss",
  "authorizer.claims.iss",
  "authorizer.iam.cognitoIdentity.identityId",
  "identity.cognitoIdentityId",
  "identity.clientCert.serialNumber",
  "authentication.clientCert.serialNumber",
];

export interface Caller {
  /** Callers that differ here have separate keys. */
  scope: unknown;
  /** Might tell two callers apart, or might just have changed. A difference is refused rather than guessed at. */
  doubt?: unknown;
}

/** Who is calling, by default. It enters the record only through a hash. */
export function callerOf(request: HttpRequest): Caller {
  const { requestContext, header } = request;
  const [verified, qualifiers] = [VERIFIED, QUALIFIERS].map((paths) =>
    paths.map((path) => field(requestContext, path) || null),
  );
  if (verified?.some(Boolean)) return { scope: [verified, qualifiers] };

  // A Lambda authorizer's answer may be the same for everybody, so it only adds to the credentials.
  const { integrationLatency: _varies, ...authorizer } = Object(field(requestContext, "authorizer"));
  const authorization = header("authorization");
  const cookies = header("cookie")?.split(/;\s*/).sort();
  const others = [qualifiers, authorizer, header("x-api-key"), header("x-amzn-oidc-identity")];
  return authorization ? { scope: [others, authorization], doubt: cookies } : { scope: [others, cookies] };
}
