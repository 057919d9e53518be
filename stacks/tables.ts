export interface Tables {
  records: sst.aws.Dynamo;
  streams: sst.aws.Dynamo;
}

export function createRecordTable(name: string): sst.aws.Dynamo {
  return new sst.aws.Dynamo(name, {
    fields: { id: "string" },
    primaryIndex: { hashKey: "id" },
    ttl: "expiresAt",
  });
}

export function createStreamTable(name: string): sst.aws.Dynamo {
  return new sst.aws.Dynamo(name, {
    fields: { streamId: "string", entry: "string" },
    primaryIndex: { hashKey: "streamId", rangeKey: "entry" },
  });
}
