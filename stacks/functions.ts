/** SST bundles every import, the AWS SDK too, so the runtime's own copy of the SDK is never loaded. */
export const functionDefaults = {
  runtime: "nodejs24.x",
  architecture: "arm64",
  memory: "1024 MB",
} as const satisfies Partial<sst.aws.FunctionArgs>;
