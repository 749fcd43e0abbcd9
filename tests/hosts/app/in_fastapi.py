import counter
from fastapi import Depends, FastAPI
from fastapi.responses import PlainTextResponse

app = FastAPI(default_response_class=PlainTextResponse)


def locked():
    # FastAPI runs the two halves on whichever threads of its pool are free.
    counter.arrive()
    with counter.lock:
        yield


async def locked_async():
    counter.arrive()
    async with counter.alock:
        yield


@app.get("/sync")
def sync():
    return counter.serve()


app.get("/async")(counter.serve_async)
app.get("/sync-dependency", dependencies=[Depends(locked)])(counter.add_one)
app.get("/async-dependency", dependencies=[Depends(locked_async)])(counter.add_one_async)
