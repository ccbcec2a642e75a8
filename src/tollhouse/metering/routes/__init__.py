"""The routes of usage, budgets, prices and quotas."""

from tollhouse.metering.routes import budgets, prices, quotas, usage

ROUTERS = [usage.router, budgets.router, prices.platform_router, prices.org_router, quotas.router]
