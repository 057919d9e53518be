import type { QueuePlan } from "../packages/service/src/queue-plan.js";
import type { Queues } from "./queues.js";

/** A crashed batch waits out one visibility timeout, which is no cause to wake anybody. */
const STALE_VISIBILITY_TIMEOUTS = 5;

interface QueueAlarm {
  queue: sst.aws.Queue;
  metricName: string;
  threshold: number;
  alarmDescription: string;
}

function createAlarm(name: string, topic: sst.aws.SnsTopic, { queue, ...alarm }: QueueAlarm): void {
  new aws.cloudwatch.MetricAlarm(name, {
    ...alarm,
    // SST adds the app and the stage only to the names of its own components.
    name: `${$app.name}-${$app.stage}-${name}`,
    namespace: "AWS/SQS",
    dimensions: { QueueName: queue.nodes.queue.name },
    statistic: "Maximum",
    period: 60,
    evaluationPeriods: 1,
    comparisonOperator: "GreaterThanThreshold",
    // An idle queue stops reporting.
    treatMissingData: "notBreaching",
    alarmActions: [topic.arn],
    okActions: [topic.arn],
  });
}

/** Returns the topic that the alarms notify. */
export function createAlarms({ queue, deadLetterQueue }: Queues, plan: QueuePlan): sst.aws.SnsTopic {
  const topic = new sst.aws.SnsTopic("Alarms");
  createAlarm("DeadLetterAlarm", topic, {
    queue: deadLetterQueue,
    metricName: "ApproximateNumberOfMessagesVisible",
    threshold: 0,
    alarmDescription: "Events are in the dead-letter queue. `onceward dlq list` shows why.",
  });
  createAlarm("QueueAgeAlarm", topic, {
    queue,
    metricName: "ApproximateAgeOfOldestMessage",
    threshold: STALE_VISIBILITY_TIMEOUTS * plan.visibilitySeconds,
    alarmDescription: "Events are waiting too long: the worker is failing, or is not keeping up.",
  });
  return topic;
}
