"""Thin routes over the services beside this folder."""

from tollhouse.tenancy.routes import api_keys, logins, organizations

ROUTERS = [logins.router, organizations.router, api_keys.router]
