import mlflow
from mlflow import log_metrics

from tests.support.recipes import Plain


class CallsMlflow(Plain):
    def loss(self, batch):
        loss = super().loss(batch)
        mlflow.log_metric("direct", 2.0, step=7)
        log_metrics({"loss": loss.item(), "imported": 3})
        return loss
