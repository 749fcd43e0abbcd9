"""The worker's app. Run as a program, it calls the task and prints the results."""

import os
import sys

from celery import Celery

broker = os.environ["CELERY_BROKER_URL"]
app = Celery(broker=broker, backend=broker)

if __name__ == "__main__":
    calls = [app.send_task("serve") for _ in range(int(sys.argv[1]))]
    print(*[call.get(propagate=False) for call in calls], sep="\n")
else:
    import counter

    app.task(name="serve")(counter.serve)
