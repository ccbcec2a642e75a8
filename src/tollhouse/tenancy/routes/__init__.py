"""Thin routes over the services beside this folder."""

from tollhouse.tenancy.routes import api_keys, audit, invitations, logins, members, organizations, roles, users

ROUTERS = [module.router for module in (logins, users, organizations, members, invitations, roles, api_keys, audit)]
