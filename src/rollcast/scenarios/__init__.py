"""Macro paths to forecast under: tables that continue the history, and shocks."""
