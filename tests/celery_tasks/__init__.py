"""`dlock.celery`. A folder named `celery` would hide Celery itself from the tests."""
