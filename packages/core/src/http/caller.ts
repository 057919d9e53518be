// A caller's hash is part of stored keys, so a change here needs a new record format.
import { field, type HttpRequest } from "./request.js";

/** Set by the front door after it has checked the credentials, so they outlast a token's renewal. */
const SUBJECTS = ["authorizer.jwt.claims.sub", "authorizer.claims.sub"];
const PRINCIPALS = ["authorizer.iam.userArn", "identity.userArn"];
const IDENTITY_HEADERS = [
  "x-api-key",
  "x-amzn-oidc-identity",
  "x-amzn-mtls-clientcert",
  "x-amzn-mtls-clientcert-leaf",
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
  const valuesAt = (paths: string[]): unknown[] => paths.map((path) => field(requestContext, path) || null);
  const qualifiers = valuesAt(QUALIFIERS);
  const subject = valuesAt(SUBJECTS).find(Boolean);
  const headers = IDENTITY_HEADERS.map(header);
  if (subject) return { scope: { subject, qualifiers }, doubt: headers };

  const cookies = header("cookie")?.split(/;\s*/).sort();
  const principal = valuesAt(PRINCIPALS).find(Boolean);
  // CloudFront signs for all of its visitors. Any other principal might be a proxy too.
  if (String(principal).includes("OriginAccessControl")) return { scope: { headers, cookies } };
  if (principal) return { scope: { principal, qualifiers }, doubt: [headers, cookies] };

  // A Lambda authorizer's answer may be the same for everybody, so it only adds to the credentials.
  const { integrationLatency: _varies, ...authorizer } = Object(field(requestContext, "authorizer"));
  const authorization = header("authorization");
  const others = [qualifiers, authorizer, headers];
  return authorization
    ? { scope: { others, authorization }, doubt: cookies }
    : { scope: { others, cookies } };
}
