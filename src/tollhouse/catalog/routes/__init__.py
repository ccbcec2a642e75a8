"""Thin routes over the services beside this folder."""

from tollhouse.catalog.routes import connections, explain, models, orchestrators, providers, settings

ROUTERS = [
    connections.router,
    providers.router,
    *models.ROUTERS,
    *settings.ROUTERS,
    orchestrators.router,
    explain.router,
]
