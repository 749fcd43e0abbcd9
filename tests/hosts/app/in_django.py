import counter
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

# Without its own logging, Django's errors reach the host's log.
settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["127.0.0.1"], LOGGING_CONFIG=None)


def view(request):
    return HttpResponse(counter.serve())


async def async_view(request):
    # Under WSGI, each request has an event loop of its own.
    return HttpResponse(await counter.serve_async())


urlpatterns = [path("sync", view), path("async", async_view)]
wsgi, asgi = get_wsgi_application(), get_asgi_application()
